"""What plants share with each other and with `sim`."""
