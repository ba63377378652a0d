"""What a result looks like: bounded samples of it, as pictures, spectra, a figure and a table."""
