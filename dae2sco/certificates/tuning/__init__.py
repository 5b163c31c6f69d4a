"""What the methods share to fit a certificate to an operating point, and to move that point to a lower cost."""
