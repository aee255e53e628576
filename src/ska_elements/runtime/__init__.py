"""The Tango plumbing, written once. Nothing here is public."""
