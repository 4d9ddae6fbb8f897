#!/bin/sh
# Runs the bundle's program on the bundle's Node, also through a symbolic link.
self=$0
while [ -L "$self" ]; do
  link=$(readlink "$self")
  case $link in
    /*) self=$link ;;
    *) self=$(dirname "$self")/$link ;;
  esac
done
case $self in
  */*) root=${self%/*}/.. ;;
  *) root=.. ;;
esac
exec "$root/libexec/node" "$root/dist/anka-auth-proxy.js" "$@"
