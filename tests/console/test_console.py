"""The console as its users meet it."""

import base64
import json
import re
import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

import pytest
from browsing import GIF, MARKUP, choose, downloaded, half_a_second_of_sound, measure, open_instance
from harness import PASSWORD, Instance, ok, until
from nginx import behind_nginx

pytestmark = pytest.mark.slow


# Signing in


def test_a_password_is_traded_for_a_token_and_is_kept_nowhere(site, open_console):
    console = open_console(site.url, path="/console/")
    console.refusals = {401}
    console.send("Sign in", Name="first", Password="wröng")
    console.sees("The name or the password is wrong.")
    console.send("Sign in", Password=PASSWORD)
    console.is_at("Workflows")
    stored = "JSON.stringify([{...sessionStorage}, {...localStorage}, document.cookie, location.href])"
    kept = console.page.evaluate(stored)
    assert PASSWORD not in kept and base64.b64encode(f"first:{PASSWORD}".encode()).decode() not in kept
    token = re.search(r"eyJ[\w.-]+", kept)[0]
    console.page.reload()
    console.is_at("Workflows")
    console.button("Sign out").click()
    console.is_at("Sign in")
    assert token not in console.page.evaluate(stored)


def test_when_the_token_ends_the_user_signs_in_again_and_finds_the_form_as_it_was(site, open_console):
    site.add_account("brief")
    console = open_console(site.url)
    console.refusals = {401}
    console.send("Sign in", Name="brief", Password=PASSWORD)
    console.is_at("Workflows")
    console.start("shout")
    console.field("text").fill("still here")
    site.accounts.set_password("brief", "another password")
    console.sees("Your session has ended.")
    console.send("Sign in", Password="another password")
    console.send()
    console.sees("STILL HERE", console.output("Loud"))


def test_a_missing_scope_is_named_and_the_rest_still_works(site, open_console):
    console = open_console(site.url, site.token(scopes=["data"]))
    console.refusals = {403}
    console.visit("instances")
    console.sees("needs the scope 'control'")
    console.visit("workflows", "shout")
    console.button("Start an instance").click()
    console.sees("needs the scope 'control'")
    console.send("Run once", text="allowed")
    console.sees("ALLOWED", console.output("Loud", "Run 1"))


def test_an_anonymous_server_needs_no_sign_in_and_its_packaged_example_works(own_server, open_console):
    server = own_server('[auth]\nanonymous = "first"', samples=None)
    console = open_console(server.url)
    console.is_at("Workflows")
    console.start("digest")
    console.send(Text="Write to someone@example.org about the invoice.")
    console.sees("Write to [email] about the invoice.", console.output("Redacted"))
    console.sees('"hidden": 1', console.output("Totals"))


@contextmanager
def proxy(port, prefix):
    """Passes bytes on, without the prefix in each request line."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as behind, suppress(ConnectionError):
                while data := (source := select.select([self.request, behind], [], [])[0][0]).recv(1 << 16):
                    target = self.request if source is behind else behind
                    target.sendall(re.sub(rb"^([A-Z]+ )" + prefix.encode(), rb"\1", data))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{relay.server_address[1]}{prefix}"
        finally:
            relay.shutdown()


def test_it_works_under_a_path_of_a_reverse_proxy(own_server, open_console):
    server = own_server()
    server.kill()
    server.start("--no-tls")
    with proxy(server.port, "/lab/ai") as base:
        console = open_console(base, server.token())
        console.start("loud-words")
        console.send(Text="through proxy")
        console.sees("PROXY", console.result())
        console.page.close()  # so that nothing is fetched once the proxy has stopped


def test_it_works_under_a_path_of_nginx(tmp_path_factory, open_console):
    with behind_nginx(tmp_path_factory, "/lab/ai") as server:
        console = open_console(server.url, server.token())
        console.start("loud-words")
        console.send(Text="through nginx")
        console.sees("NGINX", console.result())
        console.page.close()  # so that nothing is fetched while nginx stops


# Workflows and forms


def test_workflows_are_searched_drawn_and_run_with_the_keyboard_alone(console):
    keyboard = console.page.keyboard

    def tab_to(control):
        console.expect(control).to_be_visible()
        for _ in range(12):
            keyboard.press("Tab")
            if control.evaluate("(control) => control === document.activeElement"):
                return
        pytest.fail(f"Tab does not reach {control}")

    console.visit("workflows")
    tab_to(console.field("Search workflows"))
    keyboard.insert_text("upper-cases suffix")  # at once: a second search would replace the link that has the focus
    console.expect(console.page.get_by_role("article")).to_have_count(1)
    tab_to(console.page.get_by_role("link", name="shout"))
    keyboard.press("Enter")
    assert measure(console.page.get_by_role("img", name="The graph of shout"), "naturalWidth") > 200
    tab_to(console.button("Start an instance"))
    keyboard.press("Enter")
    console.sees("An instance of shout")
    tab_to(console.field("text"))
    keyboard.type("keys")
    keyboard.press("Control+Enter")
    console.sees("KEYS", console.output("Loud"))


def test_the_form_follows_the_port_types_and_keeps_64_bit_integers_exact(console):
    console.start("survey")
    console.button("As JSON").first.click()
    order = json.loads(console.field("order").input_value())
    assert order == {"number": 0, "to": {"town": ""}, "items": [""], "express": True}
    console.send()
    console.sees("This input is required.")
    console.send(big="1.5")
    console.sees("Enter a whole number")
    console.send(big="9223372036854775806", share="2.5e-1", order="{")
    console.sees("This is not JSON.")
    console.expect(console.field("order")).to_be_focused()
    console.field("sure").select_option("true")
    console.send(order=json.dumps(order | {"number": 2**53 + 1, "to": {"town": "Köln"}}))
    console.sees("(9223372036854775806, 0.25, True, 9007199254740993, 'Köln', None)", console.output("Seen"))
    console.sees("9223372036854775807", console.output("Next"))
    console.send(big=str(2**63))
    console.sees("It must be at most 9223372036854775807.")


def test_sound_plays_images_show_and_other_bytes_download(console):
    console.start("same")
    for content in (half_a_second_of_sound(), GIF, bytes(range(256))):
        choose(console.field("data"), content)
        count = console.page.get_by_role("article").count()
        console.send()
        console.sees("Download", console.result(f"Exchange {count + 1}"))
    assert measure(console.result("Exchange 1").locator("audio"), "duration") == 0.5
    assert measure(console.result("Exchange 2").locator("img"), "naturalWidth") == 1
    assert downloaded(console, console.result("Exchange 3")) == ("Output.bin", bytes(range(256)))

    console.refusals = {413, "net::ERR_CONNECTION_RESET"}
    choose(console.field("data"), bytes(1_100_000))
    console.send()
    console.sees(re.compile("too large|message_bytes"), console.result("Exchange 4"))
    choose(console.field("data"), GIF)
    console.send()
    console.sees("image/gif", console.result("Exchange 5"))


def test_mpai_objects_are_entered_and_shown_as_plain_text_and_sound(console):
    console.visit("workflows", "dictate")
    choose(console.field("speech"), half_a_second_of_sound())
    console.send("Run once", text="Guten Morgen.")
    console.expect(console.output("Text", "Run 1").locator(".value").first).to_have_text("Guten Morgen.")
    assert measure(console.output("Speech", "Run 1").locator("audio"), "duration") == 0.5


def test_markup_in_names_descriptions_outputs_and_errors_stays_text(site, console):
    name = f"{MARKUP} #?%41"
    channels = ["Text -> strip.text", "strip.Output -> Same", "Text -> object_to.text", "object_to.Output -> No"]
    upload = {"name": name, "description": {"description": f"<script>alert(2)</script>{MARKUP}", "channels": channels}}
    ok(site.http.post(f"{site.controller()}/Upload", json=upload))
    console.visit("workflows")
    console.field("Search workflows").fill("onerror")
    console.sees("1 found")
    console.sees(upload["description"]["description"])
    console.page.get_by_role("link", name=name).click()
    console.button("Start an instance").click()
    console.sees("An instance of")
    console.is_at(name)
    console.refusals = {422}
    console.send(Text=MARKUP)
    console.sees(MARKUP, console.result().locator(".notice"))
    console.result().get_by_text("Trace").click()
    console.sees("onerror", console.result().locator(".use").first)
    assert console.page.locator("main b, main script, img[src=x]").count() == 0

    console.visit("workflows", "page")
    console.send("Run once", text=MARKUP)
    assert downloaded(console, console.result("Run 1")) == ("Output.html", MARKUP.encode())
    console.visit("workflows", "drawing")
    console.is_at("drawing")
    console.send("Run once", text='<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7" onload="alert(3)"/>')
    picture = console.result("Run 1").locator("img")
    assert measure(picture, "naturalWidth") == 7
    assert picture.get_attribute("src").startswith("data:"), "a blob would have the console's origin"


def test_an_upload_lists_its_faults_and_once_mended_can_be_run_and_removed(site, console):
    console.refusals = {422}
    console.visit("upload")
    console.send("Upload", Name="mine", Description='channels = [\n"A -> shuot.text",\n"strip.Nope -> B"]')
    faults = console.page.get_by_role("alert").get_by_role("listitem")
    console.sees("line 2: There is no module or workflow 'shuot'. Did you mean 'shout'?", faults.first)
    console.sees("line 3", faults.nth(1))
    mended = 'description = "Süß"\r\nchannels = ["A -> shout.text", "shout.Loud -> B"]'
    choose(console.field("File"), mended.encode("utf-16"), "mine.toml")
    console.expect(console.field("Description")).to_have_value(mended.replace("\r", ""))
    console.send("Upload")
    console.is_at("mine")
    console.sees("Süß")
    instance = site.instance("mine")
    console.button("Remove upload").click()
    console.confirm("Remove")
    console.is_at("Workflows")
    ok(site.http.get("/aifu/v1/workflows/mine"), 404)

    open_instance(console, instance)
    console.sees("changed or removed")
    console.send(A="lives on")
    console.sees("LIVES ON", console.output("B"))


# Instances


def test_results_show_as_they_stream_and_go_on_while_another_page_is_open(console, tmp_path):
    console.start("two_steps")
    console.send(gate=str(tmp_path / "gate"))
    console.expect(console.output("Step")).to_have_text("before")
    console.sees("Running", console.result())
    console.visit("upload")
    console.is_at("Upload a workflow")
    (tmp_path / "gate").touch()
    console.page.go_back()
    console.expect(console.output("Step").locator(".value")).to_have_text(["before", "after"])
    console.sees("Done", console.result())


def test_a_long_stream_keeps_only_its_end(console):
    console.start("count_to")
    console.send(last="600")
    console.sees("The last 500 of 600 messages.")
    assert console.output("Number").locator(".value").all_text_contents() == [str(n) for n in range(101, 601)]


def test_more_output_ports_than_a_browser_has_connections_hold_nothing_up(console):
    console.start("fan")
    console.send(text="port")
    console.expect(console.result().locator("dd")).to_have_text([f"port{number}" for number in range(8)])
    console.button("Pause").click()
    console.sees("Paused")


def test_an_instance_is_paused_resumed_and_stopped(site, console):
    console.start("Tally")
    controller, instance_id = console.page.url.split("/")[-2:]
    instance = Instance(site, f"/MPAI/AIFU/{controller}/AIW/{instance_id}")
    console.send(amount="3")
    console.sees("3", console.output("Total"))
    console.button("Pause").click()
    console.sees("waits until you resume")
    console.send(amount="4")
    console.sees("Waiting", console.result("Exchange 2"))
    assert (instance.status()["state"], instance.status()["modules"]["Tally"]["calls"]) == ("PAUSED", 1)
    console.button("Resume").click()
    console.sees("7", console.output("Total", "Exchange 2"))
    console.button("Stop").click()
    console.confirm("Keep it")
    assert instance.status()["state"] == "ACTIVE"
    console.button("Stop").click()
    console.confirm("Stop")
    console.sees("has stopped")
    console.expect(console.button("Send")).to_be_hidden()
    assert instance.status()["state"] == "STOPPED"


def test_the_module_that_failed_is_named_with_its_calls_and_time(console):
    console.start("tidy")
    console.refusals = {500}
    console.send(Text="fail")
    console.sees("Module 'shout'", console.result())
    line = console.region("Modules").get_by_role("row").filter(has_text="shout")
    time = re.compile(r"\d m?s")
    console.expect(line.get_by_role("cell")).to_have_text([re.compile("failed last"), "1", "1", time, time])
    assert "words for the log alone" not in console.page.content()


def test_another_clients_outputs_are_counted_and_taken_only_when_asked(site, console):
    instance = site.instance("strip")
    for text in "abcd":
        ok(instance.send("text", text))
    until(lambda: instance.status()["queues"]["outputs"]["Output"] == 4)
    ok(instance.send("text", "e"))
    open_instance(console, instance)
    console.sees("The output Output is full")
    console.sees(re.compile(r"text\s+in\s+1.*Output\s+out\s+4\s+Full", re.DOTALL), console.region("Queues"))
    console.send(text="mine")
    console.sees("mine", console.output("Output"))
    assert instance.receive("Output") == "a"
    until(lambda: instance.status()["queues"]["outputs"]["Output"] == 4)
    console.sees(re.compile(r"text\s+in\s+0.*Output\s+out\s+4", re.DOTALL), console.region("Queues"))
    console.button("Take what waits on Output").click()
    console.confirm("Take")
    console.expect(console.output("Output", "Taken 2").locator(".value")).to_have_text(list("bcde"))
    assert instance.status()["queues"]["outputs"]["Output"] == 0


# Jobs


def test_a_job_is_submitted_from_the_form_and_shows_its_progress_and_result(console, tmp_path):
    console.visit("workflows", "await_file")
    console.send("Submit as a job", path=str(tmp_path / "gate"))
    console.sees("50%", console.region("Job"))
    console.visit("jobs")
    line = console.page.get_by_role("row").filter(has_text="await_file").first
    console.sees(re.compile(r"Running\s+50%"), line)
    line.get_by_role("link").click()
    console.sees("A job of await_file")
    (tmp_path / "gate").touch()
    console.sees(str(tmp_path / "gate"), console.region("Result"))
    console.expect(console.button("Cancel")).to_be_hidden()

    console.visit("workflows", "same")
    choose(console.field("data"), half_a_second_of_sound())
    console.send("Submit as a job")
    assert measure(console.region("Result").locator("audio"), "duration") == 0.5
    console.visit("workflows", "object_to")
    console.send("Submit as a job", text=MARKUP)
    console.sees(MARKUP, console.region("Result"))


def test_jobs_are_paged_filtered_cancelled_and_deleted(site, open_console, tmp_path):
    second = site.bearer("second")

    def submit(workflow, **inputs):
        accepted = site.http.post("/aifu/v1/jobs", json={"workflow": workflow, "inputs": inputs}, headers=second)
        return f"/aifu/v1/jobs/{ok(accepted, 202).json()['id']}"

    job = submit("await_file", path=str(tmp_path / "gate"))
    for _ in range(25):
        submit("strip", text="a")
    console = open_console(site.url, site.token("second"))
    console.visit("jobs")
    links = console.page.get_by_role("table").get_by_role("link")
    console.expect(links).to_have_text(["strip"] * 25)
    console.button("Older").click()
    console.expect(links).to_have_text(["await_file"])
    console.button("Newer").click()
    console.expect(links).to_have_count(25)
    console.field("State").select_option("running")
    console.expect(links).to_have_text(["await_file"])
    links.click()
    console.button("Cancel").click()
    console.sees("It was cancelled")
    assert site.http.get(job, headers=second).json()["state"] == "cancelled"
    console.refusals = {404}  # the page may ask for the job once more before it is left
    console.button("Delete").click()
    console.confirm("Delete")
    console.is_at("Jobs")
    ok(site.http.get(job, headers=second), 404)


# Every page


def test_every_page_fits_a_narrow_dark_window_and_labels_its_controls(site, open_console):
    console = open_console(site.url, site.token(), viewport={"width": 360, "height": 700}, color_scheme="dark")
    unlabelled = """[...document.querySelectorAll("input, select, textarea, progress")]
        .filter((control) => !control.labels.length && !control.ariaLabel).map((control) => control.outerHTML)"""
    cut_or_small = """[...document.querySelectorAll(".scroll, button, select, td a, nav a")]
        .filter((each) => each.offsetHeight && (each.offsetHeight < 44 || each.scrollWidth > each.clientWidth))
        .map((each) => each.outerHTML)"""

    def check():
        assert console.page.evaluate("document.documentElement.scrollWidth") <= 360
        assert console.page.evaluate(unlabelled) == []
        assert console.page.evaluate(cut_or_small) == []

    console.start("survey")
    console.send(big="1", share="1", number="1")
    console.sees("survey", console.region("Modules"))
    check()
    for title in ("Workflows", "Instances", "Jobs", "Upload a workflow"):
        console.visit(title.split()[0].lower())
        console.is_at(title)
        check()
    background = console.page.evaluate("getComputedStyle(document.body).backgroundColor")
    assert max(map(int, re.findall(r"\d+", background))) < 64
