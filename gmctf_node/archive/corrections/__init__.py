"""Correct a study's patient. The received bytes stay; a small record is applied on the way out."""
