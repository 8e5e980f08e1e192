// Asks PostgreSQL which types one statement's parameters can have, without running it.
#ifndef PGKEEL_SERVER_TYPING_TYPE_SEARCH_H_
#define PGKEEL_SERVER_TYPING_TYPE_SEARCH_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "server/plan/plan.h"
#include "server/runtime/task.h"
#include "server/typing/typing_cache.h"

namespace pgkeel {

// Whoever can ask PostgreSQL about one statement.
class Describer {
 public:
  struct Answer {
    std::optional<Typing> typing;  // nothing if the statement is not valid with those types
    std::string sqlstate;          // these two, of the error then
    std::uint32_t position = 0;
  };

  virtual ~Describer() = default;
  // Nothing if the statement has failed for another reason than its types, or the call must end.
  virtual Task<std::optional<Answer>> Describe(const TypeOids& types) = 0;
};

class TypeSearch {
 public:
  TypeSearch(Describer& describer, const PlannedStatement& statement)
      : describer_(describer), statement_(statement) {}

  // Both give nothing if the statement is not valid that way, or once the search has stopped.
  // The same types are never tried twice.
  Task<std::optional<Typing>> Try(const TypeOids& types);
  // Gives as many parameters as it can their own types. One that wants text always gets it.
  Task<std::optional<Typing>> Offer(const OwnTypes& wanted, const Inference& inference);

  // The statement has failed for another reason than its types, or the call must end.
  bool stopped() const { return stopped_; }
  bool asked() const { return !tried_.empty(); }
  bool Tried(const TypeOids& types) const { return tried_.contains(types); }

 private:
  using Group = std::vector<std::size_t>;  // parameters that change together

  using Answer = Describer::Answer;

  bool Spent() const;
  Task<Answer> Ask(const TypeOids& types);
  Task<std::optional<Typing>> Withdraw(TypeOids types, const std::vector<Group>& groups);

  Describer& describer_;
  const PlannedStatement& statement_;
  std::map<TypeOids, Answer> tried_;
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TYPING_TYPE_SEARCH_H_
