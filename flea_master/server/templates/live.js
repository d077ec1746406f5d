// Only sections that changed are replaced, so that the reader keeps their place and their selection.
async function refresh() {
  let answered = false;
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(20000) });
    if (response.ok) {
      const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
      if (!fresh.getElementById("now")) return location.reload(); // the report has taken this page's place
      for (const section of document.querySelectorAll("main > section")) {
        const update = fresh.getElementById(section.id);
        if (!update.isEqualNode(section)) section.replaceWith(update);
      }
      answered = true;
    }
  } catch {
    // The notice below says so, and the next attempt may find the master back.
  }
  document.getElementById("silent").hidden = answered;
  setTimeout(refresh, 2000);
}
setTimeout(refresh, 2000);
