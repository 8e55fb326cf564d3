"""The paper's stages: the zoom, the backward map and the polish."""
