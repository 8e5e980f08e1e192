#include "server/typing/binder.h"

#include <algorithm>
#include <utility>

namespace pgkeel {
namespace {

// How many cache lifetimes an inference lasts when, gone stale, it could only cause an error.
constexpr int kLifetimesIfHarmless = 60;

bool WantsAny(const OwnTypes& wanted) { return std::ranges::any_of(wanted, &OwnType::wide); }

}  // namespace

Task<std::optional<Typing>> Binder::Bind(std::string key, TimePoint trusted_since) {
  inference_ = cache_.Find(key);
  if (inference_ != nullptr && inference_->asked_at < trusted_since) inference_ = nullptr;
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

Place Binder::InferredPlace(int i) const {
  const std::optional<Typing>& inferred = inference_->inferred;
  return inferred ? inferred->places.at(i) : Place();
}

OwnTypes Binder::Wanted() const {
  OwnTypes wanted(values_.size());
  for (int i = 0; i < values_.size(); ++i) {
    if (statement_.shape.types[i] == 0 && inference_->placeholders[i].computed_with) {
      wanted[i] = OwnTypeFor(values_[i], InferredPlace(i));
    }
  }
  return wanted;
}

// Another client's migration can make an inference wrong without making the statement fail.
bool Binder::Expired(const OwnTypes& wanted) const {
  const Duration age = Clock::now() - inference_->asked_at;
  if (age < lifetime_) return false;
  return age >= lifetime_ * kLifetimesIfHarmless ||
         (inference_->inferred &&
          (WantsAny(wanted) || std::ranges::any_of(values_, ReadsDifferentlyElsewhere)));
}

Task<> Binder::Infer(const std::string& key) {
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

Task<std::optional<Typing>> Binder::Choose(const OwnTypes& wanted) {
  if (!WantsAny(wanted)) co_return inference_->inferred;
  const auto found = inference_->chosen.find(wanted);
  if (found != inference_->chosen.end()) co_return found->second;
  std::optional<Typing> typing = co_await search_.Offer(wanted, *inference_);
  if (typing) cache_.Choose(*inference_, wanted, *typing);
  co_return typing;
}

// A number's own type spreads to its neighbours, as in COALESCE($1, $2). True if some text
// cannot be read that way, and `wanted` now insists on text for it.
bool Binder::KeepTextAsText(const Typing& typing, OwnTypes& wanted) const {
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

}  // namespace pgkeel
