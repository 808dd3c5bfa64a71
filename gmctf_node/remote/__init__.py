"""Other archives: `fetch` reads from them, `pull` takes them over, `forward` feeds them."""
