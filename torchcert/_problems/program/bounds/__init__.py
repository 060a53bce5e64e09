"""What is proven of a program: bounds on its optimum, or a ray."""
