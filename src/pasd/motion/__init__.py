"""Video from a fixed camera, as a relit still image and the objects that move over it."""
