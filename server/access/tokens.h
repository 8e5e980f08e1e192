// The callers' bearer tokens.
#ifndef PGKEEL_SERVER_ACCESS_TOKENS_H_
#define PGKEEL_SERVER_ACCESS_TOKENS_H_

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "server/access/scram.h"

namespace pgkeel {

struct Caller {
  std::string name;  // empty when nobody is authenticated
  bool admin = false;
  bool read_only = false;
};

class Tokens {
 public:
  struct Entry {
    std::string digest;
    Caller caller;
    ScramSecret scram;
  };

  // Lines of name:token, perhaps with :admin or :read-only. Errors name the line, and quote nothing
  // from it. With `salts`, each also gets its SCRAM secret, which takes a millisecond or two.
  static absl::StatusOr<Tokens> Parse(const std::string& text, const ScramSalts* salts = nullptr);

  // Takes the same time whichever token it is, and however nearly it matches one. Quotes around
  // a token, here or in the file, are optional.
  std::optional<Caller> Find(std::string_view token) const;
  std::vector<Entry> Of(const std::string& caller) const;

 private:
  const Caller* Match(std::string_view token) const;

  std::vector<Entry> entries_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_ACCESS_TOKENS_H_
