"""The search for a certificate: one file a method."""
