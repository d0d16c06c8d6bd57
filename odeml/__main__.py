from odeml.cli import main

main()
