// Stores the files that this page has loaded, for worker.js to serve when the network fails.
export async function keepPage() {
  const loaded = performance.getEntriesByType("resource").map(({ name }) => name);
  const files = new Set(["./", "style.css"].map((name) => new URL(name, location).href));
  for (const url of loaded) if (url.startsWith(`${location.origin}/`)) files.add(url);
  try {
    await (await caches.open("notes")).addAll(files);
    await navigator.serviceWorker.register("worker.js");
  } catch (error) {
    console.warn("The page's files were not stored:", error);
  }
}
