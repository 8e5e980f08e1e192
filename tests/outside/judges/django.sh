# shellcheck shell=bash
# shellcheck disable=SC2154
source scripts/lib/python_suites.sh

# unpack_django PIN
# Only the source distribution has the tests.
unpack_django() {
  local folder=$tools/django
  rm -rf "$folder"
  pip_for_suites download --no-deps --no-binary Django --dest "$folder" "$1"
  tar --extract --no-same-owner --strip-components=1 --directory "$folder" --file "$folder"/*.tar.gz
  rm "$folder"/*.tar.gz
}

django_pin=Django==5.2.20
once django "$django_pin" unpack_django "$django_pin"
