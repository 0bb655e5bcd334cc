"""What all three packages share: errors, array types, checked tables and the settings."""
