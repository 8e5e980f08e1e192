# TLS and tokens, from Secrets with the default names.
{}
