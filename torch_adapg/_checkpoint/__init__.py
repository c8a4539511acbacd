"""What is saved, and how each older format is migrated."""
