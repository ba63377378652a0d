from pasd.cli.app import main

main()
