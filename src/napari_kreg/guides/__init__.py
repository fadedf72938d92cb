"""Guide images: first estimates of the truth, from which the kernel is built."""
