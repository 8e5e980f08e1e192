// Chooses the types of one statement's parameters, from the cache or by a search.
#ifndef PGKEEL_SERVER_TYPING_BINDER_H_
#define PGKEEL_SERVER_TYPING_BINDER_H_

#include <memory>
#include <optional>
#include <string>

#include "server/typing/type_search.h"
#include "server/typing/typing_cache.h"

namespace pgkeel {

class Binder {
 public:
  // `lifetime` is that of the statement cache.
  Binder(TypeSearch& search, TypingCache& cache, const PlannedStatement& statement,
         Duration lifetime)
      : search_(search),
        cache_(cache),
        statement_(statement),
        values_(statement.request->params()),
        lifetime_(lifetime) {}

  // Nothing if the statement is valid in no way, or if the search has stopped. What the cache has
  // under `key` is used if it was learnt at `trusted_since` or later.
  Task<std::optional<Typing>> Bind(std::string key, TimePoint trusted_since);

 private:
  Place InferredPlace(int i) const;
  OwnTypes Wanted() const;
  bool Expired(const OwnTypes& wanted) const;
  Task<> Infer(const std::string& key);
  Task<std::optional<Typing>> Choose(const OwnTypes& wanted);
  bool KeepTextAsText(const Typing& typing, OwnTypes& wanted) const;

  TypeSearch& search_;
  TypingCache& cache_;
  const PlannedStatement& statement_;
  const Values& values_;
  Duration lifetime_;
  std::shared_ptr<Inference> inference_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TYPING_BINDER_H_
