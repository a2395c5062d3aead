// Fetches this page again and again, and changes only what differs, so that a selection survives.

const EVERY_MS = 1500;
const GIVE_UP_MS = 8000;

function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  const isAlike = old.cloneNode().isEqualNode(fresh.cloneNode());
  if (isAlike && old.childNodes.length === fresh.childNodes.length) {
    const children = [...fresh.childNodes];
    [...old.childNodes].forEach((child, place) => patch(child, children[place]));
  } else {
    old.replaceWith(fresh);
  }
}

async function refresh() {
  const reply = await fetch(location.href, { signal: AbortSignal.timeout(GIVE_UP_MS) });
  if (!reply.ok) throw new Error(reply.statusText);
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  document.title = page.title;
  patch(document.body, page.body);
}

async function keepFresh() {
  const began = performance.now();
  try {
    await refresh();
    document.documentElement.classList.remove("stale");
  } catch {
    document.documentElement.classList.add("stale");
  }
  // A large ledger is read less often, which leaves the machine to the bot.
  const took = performance.now() - began;
  setTimeout(keepFresh, Math.min(Math.max(EVERY_MS, 5 * took), GIVE_UP_MS));
}

setTimeout(keepFresh, EVERY_MS);
