"""Video from a fixed camera, as a relit still image and the objects that move over it.

Pictures are (n, c, h, w): frames, channels, height and width. Their values are in spans, a span
being the clip's range without its tails (`scaling.Units`). A pixel is clear where it shows the
background, and the support is the set of pixels that show objects.
"""
