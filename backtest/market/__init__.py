"""What the market quoted: its files, its contracts and its dates. It knows no scenario or model."""
