// The theme's toolbar opens a page's source in a tab, which shows a notebook as JSON.
for (const link of document.querySelectorAll("a.btn-download-source-button")) {
  link.removeAttribute("target");
  link.download = "";
}
