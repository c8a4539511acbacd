"""The iterations that AdaPG and AdaAMA share. Nothing here is public."""
