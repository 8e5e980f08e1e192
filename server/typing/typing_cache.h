// What PostgreSQL has said of statements' parameter types, so that a warm call need not ask. All
// connections share it.
#ifndef PGKEEL_SERVER_TYPING_TYPING_CACHE_H_
#define PGKEEL_SERVER_TYPING_TYPING_CACHE_H_

#include <cstddef>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "server/runtime/clock.h"
#include "server/sql/placeholders.h"
#include "server/values/own_type.h"
#include "server/values/parameters.h"

namespace pgkeel {

using OwnTypes = std::vector<OwnType>;  // one for each parameter

struct Inference {
  std::optional<Typing> inferred;  // nothing if PostgreSQL cannot infer the types
  std::vector<Placeholder> placeholders;
  TimePoint asked_at;
  std::map<OwnTypes, Typing> chosen;  // what came of offering those own types
};

class TypingCache {
 public:
  std::shared_ptr<Inference> Find(const std::string& key) const;
  void Store(const std::string& key, std::shared_ptr<Inference> inference);
  void Choose(Inference& inference, const OwnTypes& offered, const Typing& typing);
  void Erase(const std::string& key) { known_.erase(key); }
  void Clear();

 private:
  void MakeRoom(std::size_t bytes);

  std::unordered_map<std::string, std::shared_ptr<Inference>> known_;
  std::size_t bytes_ = 0;  // stored since it was last emptied
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TYPING_TYPING_CACHE_H_
