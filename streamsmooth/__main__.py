from streamsmooth.cli.main import main

main()
