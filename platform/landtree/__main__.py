from landtree.cli.main import main

main()
