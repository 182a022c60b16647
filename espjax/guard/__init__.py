"""What stands between a fold and a method: only windows that passed the leak check get through."""
