"""Earlier releases of pcbr, and the oldest versions of its dependencies."""
