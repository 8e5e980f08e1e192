#include "server/exchange/flights.h"

#include <algorithm>
#include <memory>
#include <set>
#include <utility>

#include "server/runtime/aside.h"
#include "server/typing/binder.h"

namespace pgkeel {
namespace {

// What stands between the 1 and the 5; nothing if the currency has no fractions.
constexpr const char* kDecimalPointSql =
    "SELECT pg_catalog.substring(1.5::pg_catalog.money::pg_catalog.text, '1([^0-9]+)5')";

class ExchangeDescriber final : public Describer {
 public:
  ExchangeDescriber(Exchange& exchange, const PlannedStatement& statement, std::uint32_t index,
                    RowSink& sink)
      : exchange_(exchange), statement_(statement), index_(index), sink_(sink) {}

  Task<std::optional<Answer>> Describe(const TypeOids& types) override {
    Description description;
    Answer answer;
    stop_ = co_await exchange_.statements().Describe(statement_, types, index_, sink_, description);
    if (!stop_) {
      Typing& typing = answer.typing.emplace();
      typing.types = types;
      stop_ = co_await Complete(description, typing);
    } else if (stop_->error && exchange_.statements().RetractTrial(*stop_)) {
      answer.sqlstate = stop_->error->sqlstate();
      answer.position = stop_->error->diagnostic().position();
      stop_.reset();
    }
    if (stop_) co_return std::nullopt;
    co_return answer;
  }

  Stopped& stop() { return stop_; }

 private:
  Task<Stopped> Complete(const Description& description, Typing& typing) {
    const TypeCatalog& catalog = exchange_.connection().types();
    std::set<TypeOid> unknown(description.parameters.begin(), description.parameters.end());
    unknown.insert(description.columns.begin(), description.columns.end());
    std::erase_if(unknown, [&](TypeOid type) { return catalog.Knows(type); });
    Stopped stop = co_await exchange_.LookUpTypes(unknown, index_, sink_);
    if (stop) co_return stop;
    for (const TypeOid type : description.parameters)
      typing.places.push_back(catalog.PlaceOf(type));
    typing.places.resize(typing.types.size());
    if (std::ranges::count(typing.places, kMoneyOid, &Place::scalar) > 0) {
      const Parameters none;
      stop = co_await exchange_.Ask(kDecimalPointSql, none, index_, sink_, typing.decimal_point);
    }
    co_return stop ? stop : exchange_.Halted();
  }

  Exchange& exchange_;
  const PlannedStatement& statement_;
  std::uint32_t index_;
  RowSink& sink_;
  Stopped stop_;
};

}  // namespace

Task<Stopped> BindAndExecute(Exchange& exchange, const PlannedStatement& statement,
                             std::uint32_t index, RowSink& sink) {
  if (statement.kind.session.copy != SessionEffects::Copy::kNone) {
    co_return co_await exchange.statements().Copy(statement, index, sink);
  }
  const TypeOids& given = statement.shape.types;
  // That way of asking needs a name that a pooler may change.
  if (exchange.connection().facts().behind_pooler && IsWide(statement.request->sql(), given)) {
    exchange.statements().Execute(statement, {.types = given}, index);
    co_return std::nullopt;
  }
  ExchangeDescriber describer(exchange, statement, index, sink);
  TypeSearch search(describer, statement);
  Binder binder(search, exchange.context().typings, statement,
                exchange.context().config.database.statement_cache_lifetime);
  const auto bind = [&] {
    return binder.Bind(exchange.statements().TypingKey(statement),
                       exchange.statements().trusts_typings_since());
  };
  std::optional<Typing> typing;
  if (statement.shape.needs_places) typing = co_await bind();
  const bool needs_types = sink.NeedsTypesFirst(statement) && !search.stopped();
  const TypeOids& types = typing ? typing->types : given;
  if (needs_types &&
      (search.Tried(types) || !exchange.statements().RelyOnColumns(statement, types, index))) {
    const std::optional<Typing> checked = co_await search.Try(types);
    if (typing && checked != typing) {
      exchange.statements().DistrustTypings();
      typing = co_await bind();
    }
  } else if (typing && !search.Tried(typing->types)) {
    exchange.statements().RelyOn(*typing, statement, index);
  }
  if (search.stopped()) co_return std::move(describer.stop());
  // One that is valid in no way is sent all the same, for the error that it has as it was given.
  if (!typing) typing = Typing{.types = given};
  std::optional<Parameters> parameters;
  const Parameters* encoded = nullptr;
  const auto encode = [&] { encoded = &parameters.emplace(statement.request->params(), *typing); };
  if (exchange.statements().HasEncodedMuch(statement)) {
    const std::function<void()> work = encode;
    co_await RunAside(exchange.loop(), work);
  } else {
    encode();
  }
  // Asking may have waited for a lock.
  if (search.asked()) exchange.frame().LimitTime(index);
  exchange.statements().Execute(statement, *typing, *encoded, index);
  co_return std::nullopt;
}

}  // namespace pgkeel
