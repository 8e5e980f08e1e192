// A certificate authority of the test's own.
#ifndef PGKEEL_TESTS_SUPPORT_CERTIFICATES_H_
#define PGKEEL_TESTS_SUPPORT_CERTIFICATES_H_

#include <ctime>
#include <memory>
#include <string>

namespace pgkeel::test {

struct Identity {
  std::string certificate;  // both in PEM
  std::string key;
};

class Authority {
 public:
  Authority();
  ~Authority();

  const std::string& certificate() const { return certificate_; }

  // Good for a client, and for a server at localhost or 127.0.0.1. With negative `days` it has
  // expired.
  Identity Issue(const std::string& common_name, int days = 1) const;
  Identity IssueUntil(const std::string& common_name, std::time_t expiry) const;

 private:
  struct Keys;

  std::unique_ptr<Keys> keys_;
  std::string certificate_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_CERTIFICATES_H_
