from torchmar.cli import main

main()
