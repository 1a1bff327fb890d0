// Offers the browser's time zone to someone who has not chosen one.
const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
const label = zone.replaceAll("_", " ");

const choice = document.querySelector("select[data-offers-zone]");
if (choice) {
  if (![...choice.options].some((option) => option.value === zone)) choice.add(new Option(label, zone));
  choice.value = zone;
}

const offer = document.querySelector("#zone-offer");
if (offer && zone !== "UTC") {
  Object.assign(offer.querySelector("button"), { value: zone, textContent: `Use ${label}` });
  offer.hidden = false;
}
