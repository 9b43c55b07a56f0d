"""The helpers that designs and runs need themselves, and that therefore cannot be among the tools."""
