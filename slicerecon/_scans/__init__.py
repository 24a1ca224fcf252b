"""From what instruments save, or from images, to sinograms of line integrals."""
