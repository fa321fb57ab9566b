from airpool.cli import main

main()
