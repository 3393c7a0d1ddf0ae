"""The papers' tables, computed afresh beside the published figures."""
