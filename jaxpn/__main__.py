from jaxpn._cli import main

main()
