// Gives a host's name addresses of the test's choosing, without touching the machine's own.
#ifndef PGKEEL_TESTS_CLIENT_FAKE_NAME_H_
#define PGKEEL_TESTS_CLIENT_FAKE_NAME_H_

#include <optional>
#include <string>
#include <vector>

namespace pgkeel::test {

// For as long as it lives, this process's getaddrinfo answers for the name. With an empty list the
// name is unknown, as are all others under ".invalid", and with no list a lookup hangs.
class FakeName {
 public:
  using Addresses = std::optional<std::vector<std::string>>;

  FakeName(std::string name, Addresses addresses);
  FakeName(const FakeName&) = delete;
  FakeName& operator=(const FakeName&) = delete;
  ~FakeName();

 private:
  std::string name_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_CLIENT_FAKE_NAME_H_
