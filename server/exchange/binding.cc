#include "server/exchange/binding.h"

#include <algorithm>
#include <memory>
#include <utility>

#include "server/exchange/type_search.h"
#include "server/runtime/aside.h"

namespace pgkeel {
namespace {

// How many cache lifetimes an inference lasts when, gone stale, it could only cause an error.
constexpr int kLifetimesIfHarmless = 60;

class Binder {
 public:
  Binder(Exchange& exchange, const PlannedStatement& statement, std::uint32_t index, RowSink& sink)
      : exchange_(exchange),
        statement_(statement),
        values_(statement.request->params()),
        cache_(exchange.context().typings),
        search_(exchange, statement, index, sink) {}

  TypeSearch& search() { return search_; }

  // Nothing if the statement is valid in no way, or if the search has stopped.
  Task<std::optional<Typing>> Bind() {
    const std::string key = exchange_.statements().TypingKey(statement_);
    inference_ = cache_.Find(key);
    if (inference_ != nullptr && !exchange_.statements().Trusts(*inference_)) inference_ = nullptr;
    OwnTypes wanted = inference_ == nullptr ? OwnTypes() : Wanted();
    if (inference_ == nullptr || Expired(wanted)) {
      co_await Infer(key);
      if (search_.stopped()) co_return std::nullopt;
      wanted = Wanted();
    }
    std::optional<Typing> typing = co_await Choose(wanted);
    if (typing && KeepTextAsText(*typing, wanted)) typing = co_await Choose(wanted);
    if (!typing && !search_.stopped()) cache_.Erase(key);
    co_return typing;
  }

 private:
  Place InferredPlace(int i) const {
    const std::optional<Typing>& inferred = inference_->inferred;
    return inferred ? inferred->places.at(i) : Place();
  }

  OwnTypes Wanted() const {
    OwnTypes wanted(values_.size());
    for (int i = 0; i < values_.size(); ++i) {
      if (statement_.shape.types[i] == 0 && inference_->placeholders[i].computed_with) {
        wanted[i] = OwnTypeFor(values_[i], InferredPlace(i));
      }
    }
    return wanted;
  }

  static bool Any(const OwnTypes& wanted) { return std::ranges::any_of(wanted, &OwnType::wide); }

  // Another client's migration can make an inference wrong without making the statement fail.
  bool Expired(const OwnTypes& wanted) const {
    const Duration age = Clock::now() - inference_->asked_at;
    const Duration lifetime = exchange_.context().config.database.statement_cache_lifetime;
    if (age < lifetime) return false;
    return age >= lifetime * kLifetimesIfHarmless ||
           (inference_->inferred &&
            (Any(wanted) || std::ranges::any_of(values_, ReadsDifferentlyElsewhere)));
  }

  Task<> Infer(const std::string& key) {
    std::optional<Typing> inferred = co_await search_.Try(statement_.shape.types);
    if (search_.stopped()) co_return;
    if (inference_ == nullptr || inference_->inferred != inferred) {
      inference_ = std::make_shared<Inference>();
      inference_->inferred = std::move(inferred);
      inference_->placeholders = FindPlaceholders(statement_.request->sql(), values_.size());
      cache_.Store(key, inference_);
    }
    inference_->asked_at = Clock::now();
  }

  Task<std::optional<Typing>> Choose(const OwnTypes& wanted) {
    if (!Any(wanted)) co_return inference_->inferred;
    const auto found = inference_->chosen.find(wanted);
    if (found != inference_->chosen.end()) co_return found->second;
    std::optional<Typing> typing = co_await search_.Offer(wanted, *inference_);
    if (typing) cache_.Choose(*inference_, wanted, *typing);
    co_return typing;
  }

  // A number's own type spreads to its neighbours, as in COALESCE($1, $2). True if some text
  // cannot be read that way, and `wanted` now insists on text for it.
  bool KeepTextAsText(const Typing& typing, OwnTypes& wanted) const {
    bool insists = false;
    for (int i = 0; i < values_.size(); ++i) {
      const Place& place = typing.places.at(i);
      if (!values_[i].has_text_value() || InferredPlace(i) != Place{.scalar = kTextOid} ||
          place == InferredPlace(i) || TextSuits(values_[i].text_value(), place)) {
        continue;
      }
      wanted[i] = {.wide = kTextOid, .narrow = kTextOid};
      insists = true;
    }
    return insists;
  }

  Exchange& exchange_;
  const PlannedStatement& statement_;
  const Values& values_;
  TypingCache& cache_;
  TypeSearch search_;
  std::shared_ptr<Inference> inference_;
};

}  // namespace

Task<bool> BindAndExecute(Exchange& exchange, const PlannedStatement& statement,
                          std::uint32_t index, RowSink& sink) {
  if (statement.kind.session.copy != SessionEffects::Copy::kNone) {
    co_return co_await exchange.statements().Copy(statement, index, sink);
  }
  const TypeOids& given = statement.shape.types;
  // That way of asking needs a name that a pooler may change.
  if (exchange.connection().facts().behind_pooler && IsWide(statement.request->sql(), given)) {
    exchange.statements().Execute(statement, {.types = given}, index);
    co_return true;
  }
  Binder binder(exchange, statement, index, sink);
  TypeSearch& search = binder.search();
  std::optional<Typing> typing;
  if (statement.shape.needs_places) typing = co_await binder.Bind();
  const bool needs_types = sink.NeedsTypesFirst(statement) && !search.stopped();
  const TypeOids& types = typing ? typing->types : given;
  if (needs_types &&
      (search.Tried(types) || !exchange.statements().RelyOnColumns(statement, types, index))) {
    const std::optional<Typing> checked = co_await search.Try(types);
    if (typing && checked != typing) {
      exchange.statements().DistrustTypings();
      typing = co_await binder.Bind();
    }
  } else if (typing && !search.Tried(typing->types)) {
    exchange.statements().RelyOn(*typing, statement, index);
  }
  if (search.stopped()) co_return false;
  // One that is valid in no way is sent all the same, for the error that it has as it was given.
  if (!typing) typing = Typing{.types = given};
  std::optional<Parameters> parameters;
  const auto encode = [&] { parameters.emplace(statement.request->params(), *typing); };
  if (exchange.statements().HasEncodedMuch(statement)) {
    const std::function<void()> work = encode;
    co_await RunAside(exchange.loop(), work);
  } else {
    encode();
  }
  // Asking may have waited for a lock.
  if (search.asked()) exchange.frame().LimitTime(index);
  exchange.statements().Execute(statement, *typing, *parameters, index);
  co_return true;
}

}  // namespace pgkeel
