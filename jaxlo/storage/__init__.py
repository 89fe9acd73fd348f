"""What jaxlo keeps on disk between processes."""
