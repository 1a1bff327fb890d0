// Notices the first request of an agent that has just been connected.
const arrival = document.getElementById("arrival");

async function look() {
  const reply = await fetch(arrival.dataset.url).catch(() => null);
  if (reply && [401, 403, 404].includes(reply.status)) {
    arrival.textContent = "This agent has been cut off, or you have been signed out.";
    return;
  }
  const seen = await reply?.json().catch(() => null);
  if (!seen?.at) return setTimeout(look, 2000);
  arrival.textContent = "Connected. Its first request has arrived.";
  arrival.classList.remove("doubt");
}

if (arrival) look();
