"""Joseph's projector and the pixel-driven back projector, on the CPU and in CUDA."""
