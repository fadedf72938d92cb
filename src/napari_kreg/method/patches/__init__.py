"""Groups of similar patches, which both the guides and the patch-Gaussian kernel work on."""
