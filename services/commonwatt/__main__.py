from commonwatt.cli.app import main

main()
