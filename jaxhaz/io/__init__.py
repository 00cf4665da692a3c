"""From a file as someone saved it to `Lifetimes`: cells, sheets and layouts."""
