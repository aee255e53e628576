// Hands the browser an answer of the server's as a file, and gives the file's name.

export async function save(response) {
  const [, name] = response.headers.get("Content-Disposition").match(/filename="(.*)"/);
  const address = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60000);
  return name;
}
