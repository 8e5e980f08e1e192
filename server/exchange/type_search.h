// Asks PostgreSQL which types one statement's parameters can have, without running it.
#ifndef PGKEEL_SERVER_EXCHANGE_TYPE_SEARCH_H_
#define PGKEEL_SERVER_EXCHANGE_TYPE_SEARCH_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "server/exchange/exchange.h"
#include "server/exchange/typing_cache.h"

namespace pgkeel {

class TypeSearch {
 public:
  TypeSearch(Exchange& exchange, const PlannedStatement& statement, std::uint32_t index,
             RowSink& sink)
      : exchange_(exchange), statement_(statement), index_(index), sink_(sink) {}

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

  struct Verdict {
    std::optional<Typing> typing;
    std::string sqlstate;  // these two, of an error
    std::uint32_t position = 0;
  };

  bool Spent() const;
  Task<Verdict> Ask(const TypeOids& types);
  Task<std::optional<Typing>> TypingFrom(const Description& description, const TypeOids& types);
  Task<std::optional<Typing>> Withdraw(TypeOids types, const std::vector<Group>& groups);

  Exchange& exchange_;
  const PlannedStatement& statement_;
  std::uint32_t index_;
  RowSink& sink_;
  std::map<TypeOids, Verdict> tried_;
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_TYPE_SEARCH_H_
