"""The credit swap trades that DTCC's repository publishes under 17 CFR Part 43."""
