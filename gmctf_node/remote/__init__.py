"""Other archives: `fetch` reads from them in layers, `pull` takes them over, `forward` feeds them."""
