"""Keeps a reconciled forecast coherent while base forecasts change, edges are added and places close.

Each layer uses the ones listed after it:

- `live` is the public `LiveForecast`, which checks a user's arguments. `events` defines what can change.
- `engine` decides for each event whether the forecast is kept, moved by a local rule, or solved again.
- `routing` holds the local rules. They move flow between paths, and solve nothing.
- `topology` knows which paths use which nodes and edges, and `sheet` holds every series' numbers.

These words have one meaning throughout the package:

slot
    A series' row in the sheet. It never changes, whereas its row in a `Structure` does when paths come and go.
flow
    A series' current, reconciled value, as opposed to its *base forecast*.
place
    A node or an edge. Events *close* and *restore* places.
pair
    An origin and a destination, with all the paths between them.
inactive
    A path is inactive at a step at which it can carry nothing: it crosses a closed place, it has not started yet, or it
    is a detour that is not needed.
demand
    The flow and the base forecast that belong to a path, wherever they are at present.
displaced, home, host, guest
    Demand is displaced while its own path, its *home*, is closed. The path that carries it instead is its *host*, and
    it is that path's *guest*.
detour
    A path that a local rule created to be a host, because no path followed the shortest open route.
diverted
    A pair's flow is diverted when it is divided by shares that were observed under the same closure.
stranded
    Flow for which there is no route or no room. It is on no path, and is left out of the base forecasts.
drift
    The changes to the base forecasts since a step was last solved, while its flows were kept as they were.
"""
