"""What the page-load and warm-socket benchmarks share."""
