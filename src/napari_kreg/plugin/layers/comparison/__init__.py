"""What the Compare panel does with layers, without Qt."""
