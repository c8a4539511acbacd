"""The design matrix and the targets, checked and on their device."""
