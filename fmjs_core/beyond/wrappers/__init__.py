"""What holds a certificate and forwards to it, one folder each."""
