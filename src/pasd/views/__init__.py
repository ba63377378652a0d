"""All that draws a result, from bounded samples of its parts: figure, notebook and report."""
