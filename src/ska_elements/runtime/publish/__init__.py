"""What a device offers its clients: attributes, events, dynamic attributes and forwarding."""
